"""Step 1: Newton's method within the bounds. It sees the equations as residuals and matrices."""
