"""Errors published by Wu, Xu and Xi (J. Fluid Mech. 1026, A46, 2026), to stand beside ours."""

PATCH_QUANTITIES = {"cylinder": ("u", "v", "vorticity"), "rb": ("u", "v", "T")}
# By flow, model and patch size.
PATCH = {
    ("cylinder", "t2f"): {
        1: (0.080, 0.213, 1.084),
        2: (0.081, 0.223, 1.012),
        4: (0.080, 0.217, 0.883),
        8: (0.080, 0.210, 0.825),
    },
    ("cylinder", "t2f_pinn"): {
        1: (0.116, 0.306, 0.933),
        2: (0.114, 0.309, 0.920),
        4: (0.114, 0.298, 0.893),
        8: (0.113, 0.284, 0.866),
    },
    ("rb", "t2f"): {
        1: (0.093, 0.073, 0.209),
        2: (0.097, 0.080, 0.219),
        4: (0.094, 0.076, 0.212),
        8: (0.088, 0.079, 0.210),
    },
    ("rb", "t2f_pinn"): {
        1: (0.094, 0.072, 0.202),
        2: (0.091, 0.071, 0.215),
        4: (0.084, 0.073, 0.217),
        8: (0.078, 0.066, 0.194),
    },
}

# Ra, aspect ratio, sides; then the error in u of the reference model, and after retraining.
TRANSFER = (
    (1e8, 2.0, "periodic", 0.957, 0.111),
    (1e8, 1.0, "walls", None, 0.056),
    (1e8, 4.0, "walls", 1.132, 0.161),
    (1e8, 8.0, "walls", 1.008, 0.143),
    (1e7, 2.0, "walls", 1.628, 0.064),
    (2e7, 2.0, "walls", 1.850, 0.182),
    (5e7, 2.0, "walls", 1.807, 0.138),
    (2e8, 2.0, "walls", 1.021, 0.100),
    (5e8, 2.0, "walls", 0.898, 0.116),
    (1e9, 2.0, "walls", 1.138, 0.115),
)


def patch_error(flow: str, model: str, size: int, quantity: str) -> float | None:
    values = PATCH.get((flow, model), {}).get(size, ())
    return dict(zip(PATCH_QUANTITIES.get(flow, ()), values, strict=False)).get(quantity)


def applied_error(rayleigh: float) -> float | None:
    return next((row[3] for row in TRANSFER if row[:3] == (rayleigh, 2.0, "walls")), None)
