"""Stroke and blood pressure in NHANES, corrected for the error in three readings."""

import mecore as me

readings = ["sbp1", "sbp2", "sbp3"]
data = me.datasets.load_nhanes()
data = data.dropna(subset=["stroke", "bmi"]).dropna(subset=readings, how="all")
data[readings] /= 10  # odds ratios per 10 mm Hg

fit = me.fit(
    "stroke ~ sbp + age + sex + bmi",
    data,
    family="binomial",
    errors={"sbp": me.Additive(readings)},
)
print(fit.summary(exponentiate=True))
