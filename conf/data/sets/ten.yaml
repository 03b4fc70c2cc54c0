countries: [AUS, AUT, CAN, CHE, DNK, FRATNP, GBR_NP, NZL_NP, SWE, USA]
sexes: [male]
