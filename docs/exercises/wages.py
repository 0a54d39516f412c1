# %% [markdown]
# # The wage gap: composition or structure?
#
# Women earned less than men in 1985. Was the gap the same for the low and the high paid, and how
# much of it do schooling, experience and unions explain?
#
# The data is 534 workers in the United States, from the Current Population Survey.
#
# | Variable | Meaning |
# |---|---|
# | `lwage` | Logarithm of the hourly wage |
# | `female` | 1 for a woman, else 0 |
# | `educ`, `exper`, `expersq` | Years of schooling, years of experience, and their square |
# | `union` | 1 for a member of a union, else 0 |

# %%
import pandas as pd

import cqreg

workers = cqreg.datasets.load_cps().query("y85 == 1")
formula = "lwage ~ educ + exper + expersq + union"
means = workers.groupby("female")[["lwage", "educ", "exper", "union"]].mean()
means.round(2)

# %% [markdown]
# **Question 1.** `cqreg.quantreg(formula, workers).decompose(by="female")` fits each sex's
# quantiles, and works out what men would earn if they had women's characteristics. Print and plot
# it. Does the model reproduce each sex's wages? How much of the gap is composition?

# %% tags=["solution"]
gap = cqreg.quantreg(formula, workers).decompose(by="female")
figure = gap.plot()
gap.summary(keep=["q10", "q50", "q90", "mean"])

# %% [markdown] tags=["solution"]
# The fitted deciles are near the sample's, and there is no warning. The gap grows from 15 log
# points at the first decile to 31 at the ninth, and composition explains none of it. The sexes have
# the same schooling, and women's longer experience makes up for their being less often in a union.

# %% [markdown]
# **Question 2.** A gap that widens at the top is called a glass ceiling. Run
# `gap.structure.process_test(null)` with `"zero"` and with `"constant"`. What can be claimed? Is
# the structure effect discrimination?

# %% tags=["solution"]
print(gap.structure.process_test("zero"), gap.structure.process_test("constant"), sep="\n")

# %% [markdown] tags=["solution"]
# There is a gap, but with 534 workers a constant one is not rejected. The structure effect is
# whatever the regressors leave unexplained. Discrimination is part of it, and so are occupation,
# hours, and career breaks, which this measure of experience ignores.

# %% [markdown]
# **Question 3.** Add `female` to the formula, and call `fit_distribution()`. Subtract
# `under(at={"union": 0})` from `under(at={"union": 1})`. Compare this with the coefficients of
# `union` from `fit([0.1, 0.5, 0.9])`. Why do they differ?

# %% tags=["solution"]
model = cqreg.quantreg(formula + " + female", workers)
wages = model.fit_distribution([0.1, 0.5, 0.9])
unions = wages.under(at={"union": 1}) - wages.under(at={"union": 0})
conditional = model.fit([0.1, 0.5, 0.9], cov_type="none").params.loc["union"]
unions.params.head(3).to_frame("unconditional").assign(conditional=conditional.to_numpy()).round(2)

# %% [markdown] tags=["solution"]
# Unions raise the first decile of all wages by 29 log points and the ninth by 14, so they compress
# wages. The coefficient at 0.1 is 37: it concerns those who are low paid *for their schooling and
# experience*, many of whom are far above the first decile of all workers.

# %% [markdown]
# **Question 4.** Surveys often top-code wages. Cap `lwage` at 2.4, and decompose with `quantreg`,
# and with `cqreg.cqiv(formula, capped, right=2.4)` and `kind="latent"`. Which recovers the
# structure effect of Question 1?

# %% tags=["solution"]
capped = workers.assign(lwage=workers["lwage"].clip(upper=2.4))
options = {"by": "female", "cov_type": "none"}
fits = {
    "full data": gap,
    "cap ignored": cqreg.quantreg(formula, capped).decompose(**options),
    "censored": cqreg.cqiv(formula, capped, right=2.4).decompose(**options, kind="latent"),
}
structure = pd.DataFrame({name: fit.structure.params.head(9) for name, fit in fits.items()})
structure.round(2)

# %% [markdown] tags=["solution"]
# Ignoring the cap shrinks the gap at the sixth decile from 28 log points to 20, and to nothing at
# the ninth, with a warning that the model misses the sample. The censored fit gives 25 at the
# sixth. It leaves the top three deciles blank, as a third of men are at the cap.
