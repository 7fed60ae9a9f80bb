"""Reference fits with statsmodels."""


def by_set(model, data):
    """Fit a model with standard errors that are clustered by matched set."""
    return model.fit(cov_type="cluster", cov_kwds={"groups": data["subclass"]})
