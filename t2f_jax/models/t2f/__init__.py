"""The paper's two models, T2F and T2F+PINN."""
