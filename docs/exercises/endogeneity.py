# %% [markdown]
# # Endogeneity: control functions
#
# Do households with larger budgets spend a larger share on clothes? A survey records a short spell
# of spending. A household that happens to buy a coat in that spell has both a high total and a high
# share for clothes, so total spending is endogenous. This exercise uses income as its instrument.
#
# The data is 1,519 British households, from Blundell, Duncan and Pendakur (1998), *Journal of
# Applied Econometrics* 13, 435–461.
#
# | Variable | Meaning |
# |---|---|
# | `clothes` | Share of clothes in total spending; zero for a household that bought none |
# | `logexp` | Logarithm of total spending |
# | `logincome` | Logarithm of income |
# | `nkids` | Number of children, one or two |
# | `age` | Age of the household's head, in years |

# %%
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import cqreg

budget = cqreg.datasets.load_budget()
budget[["clothes", "logexp", "logincome", "nkids", "age"]].describe().round(2)

# %% [markdown]
# ## A control function by hand
#
# **Question 1.** With `smf.ols`, regress `logexp` on `nkids`, `age` and `logincome`. Then regress
# `clothes` on `nkids`, `age` and, in turn: `logexp`; its fitted values; and `logexp` together with
# the first regression's residual. Compare the three slopes. With the residual held fixed, what is
# left to move `logexp`? Why are the standard errors of the last two regressions wrong?

# %% tags=["solution"]
first = smf.ols("logexp ~ nkids + age + logincome", budget).fit()
staged = budget.assign(fitted=first.fittedvalues, residual=first.resid)
common = "clothes ~ nkids + age + "
linear = pd.Series(
    {
        "least squares": smf.ols(common + "logexp", staged).fit().params["logexp"],
        "two-stage": smf.ols(common + "fitted", staged).fit().params["fitted"],
        "control": smf.ols(common + "logexp + residual", staged).fit().params["logexp"],
    }
)
linear.to_frame("slope").round(4)

# %% [markdown] tags=["solution"]
# The last two are identical, and smaller than least squares. Given the residual and the other
# regressors, only income moves `logexp`, so in a linear model the control function is two-stage
# least squares. Both regressions treat an estimated regressor as data, and so ignore the first
# stage's error. cqreg estimates the first stage again in every bootstrap replication.

# %% [markdown]
# ## Censored quantiles
#
# Some households bought no clothes, so we turn to censored quantile regression (CQR), which
# `cqreg.cqiv(formula, data).fit(q)` fits. A formula of the form `y ~ x | d ~ z` makes `d`
# endogenous, with the instrument `z`. That is censored quantile IV (CQIV). It adds the control
# `vhat`, which plays the residual's part: a household's rank in the first stage, on a normal scale.
#
# **Question 2.** Fit the three quartiles without and with the instrument, and show the two results
# with `cqreg.compare({"CQR": ..., "CQIV": ...})`. What does the correction change, and what does it
# cost?

# %% tags=["solution"]
q = [0.25, 0.5, 0.75]
cqr = cqreg.cqiv("clothes ~ nkids + age + logexp", budget).fit(q)
cqiv = cqreg.cqiv("clothes ~ nkids + age | logexp ~ logincome", budget).fit(q)
cqreg.compare({"CQR": cqr, "CQIV": cqiv})

# %% tags=["solution"]
figure = cqreg.plot_compare({"CQR": cqr, "CQIV": cqiv}, "logexp", alpha=0.05)

# %% [markdown] tags=["solution"]
# The slope falls at each quartile: at the median from 0.08 to 0.06. Clothes are a luxury by either
# estimate. The cost is precision. The standard errors of `logexp` about double, because only the
# variation that comes from income is used.

# %% [markdown]
# **Question 3.** Look at CQIV's `first_stage.diagnostics`. Is the instrument strong? Can this
# output tell you whether it is valid?

# %% tags=["solution"]
cqiv.first_stage.diagnostics.round(2)

# %% [markdown] tags=["solution"]
# It is strong: F is in the hundreds. Validity is an assumption that this output cannot check. It
# would fail if, at a given total, better-paid jobs called for more spending on clothes.

# %% [markdown]
# **Question 4.** What do the sign of `vhat` and CQIV's `exogeneity_test()` say? Does that fit the
# story of the coat?

# %% tags=["solution"]
print(cqiv.exogeneity_test())

# %% [markdown] tags=["solution"]
# The coefficient of `vhat` is positive at each quartile, and exogeneity is rejected at 1%.
# Households that spend more than their income predicts give a larger share to clothes, as the story
# has it. CQR credits that to the budget, so its slope is too high.

# %% [markdown]
# ## When the truth is known
#
# In this simulated sample the coefficient of `d` is 1.
#
# | Variable | Meaning |
# |---|---|
# | `y` | The outcome, censored from below at `limit` in 38% of the rows |
# | `d` | An endogenous regressor |
# | `w` | An exogenous regressor |
# | `z` | A valid instrument |
# | `v` | The unobservable that moves both `d` and `y` |
# | `noise` | A would-be instrument that is unrelated to everything |
# | `tainted` | A would-be instrument that contains some of `v` |

# %%
sample = cqreg.datasets.simulate("tobit", n=5000, seed=1)
limit = sample.attrs["left"]
sample["noise"] = np.random.default_rng(2).standard_normal(len(sample))
sample["tainted"] = sample["z"] + 0.5 * sample["v"]

# %% [markdown]
# **Question 5.** Estimate the coefficient of `d` at the median four times: correcting for neither
# problem, for each alone, and for both. `cqreg.quantreg` ignores censoring, and `cqreg.cqiv` takes
# `left=limit`. Why is correcting for one problem worse here than correcting for neither?

# %% tags=["solution"]
models = {
    "neither": cqreg.quantreg("y ~ w + d", sample),
    "endogeneity only": cqreg.quantreg("y ~ w | d ~ z", sample),
    "censoring only": cqreg.cqiv("y ~ w + d", sample, left=limit),
    "both": cqreg.cqiv("y ~ w | d ~ z", sample, left=limit),
}
corrected = pd.Series({name: m.fit(cov_type="none").params["d"] for name, m in models.items()})
corrected.to_frame("d").round(2)

# %% [markdown] tags=["solution"]
# The two biases have opposite signs. Censoring flattens the slope, to about 0.7 when it is the only
# problem left. Endogeneity steepens it, to about 1.4. Their near cancellation is an accident of
# this design, and nothing to rely on.

# %% [markdown]
# **Question 6.** Fit CQIV with each of `z`, `noise` and `tainted` as the instrument; `reps=50`
# shortens the bootstrap. Tabulate the estimate, its standard error (in `bse`) and the first stage's
# F. Which of the two faults could you detect in real data?

# %% tags=["solution"]
rows = {}
for instrument in ["z", "noise", "tainted"]:
    fit = cqreg.cqiv(f"y ~ w | d ~ {instrument}", sample, left=limit).fit(reps=50)
    rows[instrument] = {
        "estimate": fit.params["d"],
        "std_error": fit.bse["d"],
        "f_stat": fit.first_stage.diagnostics.loc["d", "f_stat"],
    }
instruments = pd.DataFrame(rows).T
instruments.round(2)

# %% [markdown] tags=["solution"]
# Only the first. The irrelevant instrument shows itself in an F under 10, warnings and a large
# standard error. The tainted one has a larger F than the valid one and a small standard error,
# around an estimate that is far from 1.
