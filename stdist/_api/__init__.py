"""The public functions: they check options, choose a runner and call a model family."""
