"""Step 1: the bounds. It sees the equations only as residuals and matrices."""
