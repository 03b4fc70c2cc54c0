countries: [AUT, BEL, CHE, ESP, FRATNP, ITA, POL, SWE]
sexes: [female, male, total]
age_groups: [35, 40, 45, 50, 55, 60, 65, 70, 75, 80, 85, 90]
