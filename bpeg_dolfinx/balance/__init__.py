"""Step 2: the flux that balances every cell."""
