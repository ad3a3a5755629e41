"""Mixed models from lme4 formulas."""
