path: null # null is the simulated example
columns: null # other column names, such as {age:Alder,deaths:Dode,population:[region,income]}
quantity: null # what a matrix holds, if its name does not say: such as deaths, exposure, rate or probability
unit: null # such as thousands or 1000, or for each quantity, as in {rate:1000,exposure:thousands}
sex_codes: null # what the codes in a column of sexes mean, such as {1:male,2:female}
sex: null # the sex of a file that does not say it
open_age: null # 85 if a last age 85 means 85+, false if it does not; by default its label and numbers tell
decimal: null # "." or ",", if the numbers leave it open
encoding: null # a code page other than UTF-8, UTF-16 or Windows-1252
countries: null # all that do not overlap another
sexes: null # female and male
ages: null # [first,last]
age_groups: null # the first ages of groups to sum over, such as [0,1,5,10]
weekly: null # STMF files whose complete years extend the data
train_years: null # [first,last]; by default all years before the test years
last_years: null # fit only this many years at the end of the training years
exclude_years: [] # training years that get weight 0
clip_cohorts: 0 # so many oldest and youngest cohorts get weight 0
validation_years: null # hold out and score these last training years, and not the test years
origins: null # jump-off years of a backtest inside the training years
folds: null # k-fold cross-validation on the training years
test_years: null
test_countries: null # forecast and score only these
test_ages: null # score only these
