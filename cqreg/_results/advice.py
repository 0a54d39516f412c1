"""What results say to members and keywords of statsmodels and linearmodels that they lack."""

from cqreg._support import checks
from cqreg._support.habits import Rule, by_name, only, renamed

_REFIT = "Fit again with cov_type='robust', or with cluster='column', and read bse or cov_params()."
_NORMAL = "The p-values are from the normal distribution. f_test uses the F distribution."

ESTIMATES = by_name(
    {
        "HC0_se HC1_se HC2_se HC3_se cov_HC0 cov_HC1 cov_HC2 cov_HC3 get_robustcov_results": _REFIT,
        "normalized_cov_params": "The covariance is no multiple of a fixed matrix. It is "
        "cov_params().",
        "t_test_pairwise": "Name the pairs in t_test, as in t_test('C(g)[T.b] = C(g)[T.c]').",
        "f_test fvalue f_pvalue f_statistic": "Test these estimates jointly with wald_test.",
        "margeff_cov": "It is cov_params().",
    }
)

RESULTS = ESTIMATES | by_name(
    {
        "rsquared rsquared_adj ess ssr mse mse_model mse_resid mse_total centered_tss "
        "uncentered_tss model_ss resid_ss total_ss": "Sums of squares do not measure these models' "
        "fit. Use prsquared, or the residuals in resid.",
        "llf llnull llr llr_pvalue aic bic info_criteria": "Of cqreg's models only "
        "<likelihood> have a likelihood, with llf, aic and bic. Compare quantile models by "
        "prsquared, or test their terms with wald_test.",
        "scale s2": "Only <likelihood> estimate the error's scale, as sigma. The residuals "
        "are in resid.",
        "wresid wresids resid_pearson": "resid has the residuals, neither weighted nor scaled.",
        "compare_f_test compare_lm_test compare_lr_test": "Test the larger model's extra terms "
        "with its wald_test or f_test, as in wald_test('a = 0, b = 0').",
        "condition_number eigenvals": "Compute it from model.exog, as in "
        "numpy.linalg.cond(res.model.exog). Collinear columns are refused by name.",
        "iterations history converged mle_retvals": "The status of each fit is in diagnostics. "
        "Quantile regressions are solved exactly.",
        "sparsity bandwidth": "No single density or bandwidth lies behind the standard errors. "
        "They are in bse, and what the estimator chose is in diagnostics.",
        "cov_kwds cov_config": "cov_type names the errors, and the 'Inference' line of summary() "
        "adds the clusters and replications.",
        "method kappa weight_matrix weight_config weight_type": "This is no k-class or GMM fit. "
        "The title of summary() names the estimator.",
        "durbin wu_hausman wooldridge_score wooldridge_regression c_stat": "exogeneity_test() "
        "tests whether the endogenous variables are exogenous.",
        "anderson_rubin basmann basmann_f wooldridge_overid centered_j_stat": "overid_test() tests "
        "the surplus instruments.",
        "load": "cqreg.load(path) reads what save(path) wrote.",
        "fit_distribution decompose under": "The model has fit_distribution() and decompose(), if "
        "it estimates every conditional quantile: start from res.model.",
        "remove_data": "Predictions and effects need the sample. To keep only the estimates, "
        "keep tidy() and cov_params().",
        "initialize": "Results are complete as model.fit() returns them.",
        "get_influence outlier_test": "Leverage belongs to least squares. Look at resid, and at "
        "the warnings in caveats.",
        "absorbed_effects": "Only <absorbs> absorb factors, as in 'y ~ x | firm'.",
        "plot_diagnostics": "It shows the rows that a quantile model fits. For this model, read "
        "diagnostics and caveats.",
        "q": "This model has no quantiles. Its estimates are in params.",
    }
)

FIRST_STAGE = by_name(
    {
        "individual params": "summary() shows each linear first stage, and diagnostics its "
        "strength.",
    }
)


def _alpha_of(level: object) -> dict[str, float]:
    return {"alpha": 1 - checks.share("level", level)}


INTERVAL_KEYWORDS: dict[str, Rule] = {
    "level": _alpha_of,
    "cols": "Pick the rows by name, as in conf_int().loc[['a', 'b']].",
}

COVARIANCE_KEYWORDS: dict[str, Rule] = {
    **by_name(
        {
            "r_matrix column scale cov_p other": "cov_params() is a data frame: pick from it with "
            ".loc, or use t_test for a combination's standard error."
        }
    )
}

TEST_KEYWORDS: dict[str, Rule] = {
    **dict.fromkeys(("r_matrix", "restriction", "formula"), renamed("hypothesis")),
    "scalar": only(True, "The statistic is always a plain number. Leave scalar out."),
    "use_f": only(False, "For the F distribution, call f_test in place of use_f=True."),
    "use_t": only(False, f"use_t=True is not available. {_NORMAL}"),
    **by_name(
        {
            "cov_p invcov df_constraints": "Tests use the fit's own covariance. For another, fit "
            "again with cov_type= or cluster=.",
            "skip_single extra_constraints combine_terms": "Pick rows from the table, and test "
            "other sets of coefficients with wald_test.",
        }
    ),
}

SUMMARY_KEYWORDS: dict[str, Rule] = {
    **by_name(
        {
            "yname xname yname_list": "Rename the outcome and terms with labels={'old': 'new'}.",
            "float_format": "Set the decimals with decimals=3.",
            "slim": "Choose what to show with keep=, drop= and intervals=.",
        }
    )
}

PREDICTION_KEYWORDS: dict[str, Rule] = {
    "exog": renamed("data"),
    "transform": only(True, "New rows always pass through the formula. Leave transform out."),
    **by_name(
        {
            "endog": "Give the endogenous variables as columns of data=.",
            "fitted idiosyncratic missing": "The sample's fitted values are in fittedvalues, and "
            "its residuals in resid.",
            "linear": "For the linear index, pass which='latent'.",
            "weights row_labels average agg_weights y_values": "Predictions are for single rows, "
            "and carry the index of data=. For an average, take the mean of predict().",
        }
    ),
}

MARGIN_KEYWORDS: dict[str, Rule] = {
    "dummy": only(True, "Factors and 0/1 variables always get differences. Leave dummy out."),
    "count": only(False, "For a step of one, subtract two calls of predict. Leave count out."),
    "atexog": "Hold variables at values by name, as in at={'age': 40}.",
}

SAVE_KEYWORDS: dict[str, Rule] = {
    "fname": renamed("path"),
    "remove_data": only(False, "A saved fit holds its sample. To leave that out, save tidy()."),
}
