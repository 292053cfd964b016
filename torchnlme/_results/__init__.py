"""What a fit gives: estimates, uncertainty, individual parameters, residuals and simulations."""
