# @package _global_
# Schnürch (2022), Table 5.2, years of progress lost and, with STMF files, weekly excess deaths.
defaults:
  - /data/sets@data: shock_study
  - _self_

needs: recent HMD
intervals:
  drift: false # as in Schnürch (2022)
study:
  function: mortorch.cli.studies.shocks.statistics
  weekly: null
published:
  AUT: {worst_years: 1965 1949 1969 2009 2020 1962 1967 2015 1983 1956}
  BEL: {worst_years: 1944 1940 1929 2020 1911 1960 1919 1922 1935 1939}
  FRATNP: {worst_years: 1940 1914 1944 1918 1929 1949 1907 2020 1962 1905}
  ITA: {worst_years: 1918 1943 2020 1915 1911 1956 1908 1917 1931 1929}
  POL: {worst_years: 2020 1980 1969 1991 1971 1975 1984 1985 1967 1959}
  ESP: {worst_years: 1918 1941 2020 1936 1946 1938 1937 1969 1909 1931}
  SWE: {worst_years: 1918 1927 1922 1915 1931 2020 1944 1904 1960 1929}
  CHE: {worst_years: 1918 1944 1924 2020 1929 1935 1927 1905 1917 1903}
