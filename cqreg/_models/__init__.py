"""One folder for each family of models, with its algorithms, inference, warnings and results.

Array shapes are given in these sizes throughout:

n
    Observations.
k
    Regressors. A matrix of regressors is (k, n), the transpose of the textbook's X, so that each
    variable is contiguous in memory.
m
    Endogenous variables.
Q
    Quantiles. Estimates are (Q, k), with Q = 1 in a model of the mean.
B
    Bootstrap replications. Draws are (B, Q, k).
"""
