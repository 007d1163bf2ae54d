"""The NUTS engines: preconditioned by the Laplace approximation, or plain."""
