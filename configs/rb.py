"""python main.py --config=configs/rb.py[:smoke|paper_small|paper_cpu|paper]

The values are in t2f_jax/configs/rb.py and base.py, which the installed command shares. To keep a variant,
copy this file and change the fields of the config before returning it.
"""

from t2f_jax.configs import rb


def get_config(preset=None):
    return rb.get_config(preset)
