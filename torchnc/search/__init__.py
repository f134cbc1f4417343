"""Finding the shapes in the covariates that the residuals ask for."""
