"""A package that builds on mecore's kernels. Install it with pip's --no-build-isolation."""

from Cython.Build import cythonize
from setuptools import Extension, setup

import mecore

extension = Extension("risks", ["risks.pyx"], include_dirs=mecore.get_include())
setup(name="risks", ext_modules=cythonize(extension, include_path=mecore.get_include()))
