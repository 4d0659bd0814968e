"""python main.py --config=configs/own_data.py --input=FILES

The values are in t2f_jax/configs/own_data.py and base.py, which the installed command shares. To keep a variant,
copy this file and change the fields of the config before returning it.
"""

from t2f_jax.configs import own_data


def get_config(preset=None):
    return own_data.get_config(preset)
