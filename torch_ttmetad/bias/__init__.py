"""The terms of the bias: differentiable, scriptable modules."""
