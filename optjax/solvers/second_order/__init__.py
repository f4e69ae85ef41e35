"""Methods that learn or use the Hessian."""
