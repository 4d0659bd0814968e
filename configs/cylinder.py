"""python main.py --config=configs/cylinder.py[:smoke|paper_small|paper_cpu|paper]

The values are in t2f_jax/configs/cylinder.py and base.py, which the installed command shares. To keep a variant,
copy this file and change the fields of the config before returning it.
"""

from t2f_jax.configs import cylinder


def get_config(preset=None):
    return cylinder.get_config(preset)
