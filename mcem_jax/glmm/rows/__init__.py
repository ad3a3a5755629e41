"""A formula's rows at given parameters: their linear predictors, their distribution, and draws."""
