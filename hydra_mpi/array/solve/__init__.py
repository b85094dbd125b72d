"""The second stage: the groups' sums to one spectrum, by a quadratic estimator."""
