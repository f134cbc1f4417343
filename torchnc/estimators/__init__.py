"""The models, the two stages, effects, their influence and diagnostics. Tensors only."""
