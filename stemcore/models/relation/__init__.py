"""Any one quantity against another: simple and spatial regression, and a model that corrects for measurement error."""
