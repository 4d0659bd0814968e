"""python main.py --config=configs/rb.py; --help lists the flags."""

from t2f_jax import cli

if __name__ == "__main__":
    cli.run()
