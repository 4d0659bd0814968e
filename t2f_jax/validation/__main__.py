"""python -m t2f_jax.validation [--quick]"""

import sys

from t2f_jax.validation.cases import main

sys.exit(main())
