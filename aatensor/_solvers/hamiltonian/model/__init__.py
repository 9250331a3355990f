"""The user's problem in the solver's own form, its settings, and the model of what work costs."""
