"""Puts configs/rb.py and configs/cylinder.py into the wheel, so that `t2f --config=rb` needs no checkout.

Everything else about the package is in pyproject.toml.
"""

from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

CONFIG_FILES = ["configs/rb.py", "configs/cylinder.py"]


class BuildWithConfigs(build_py):
    def get_source_files(self):
        """For the source distribution."""
        return [*super().get_source_files(), *CONFIG_FILES]

    def run(self):
        super().run()
        folder = Path(self.build_lib, "t2f_jax", "configs", "files")
        self.mkpath(str(folder))
        for name in CONFIG_FILES:
            self.copy_file(name, str(folder))


setup(cmdclass={"build_py": BuildWithConfigs})
