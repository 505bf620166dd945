"""Finds the packages, three of which lie beside `kanc/` and install under it."""

from setuptools import find_packages, setup

BESIDE = {f"kanc.{folder}": folder for folder in ("backends", "ir", "passes")}
FOLDERS = {"kanc": "kanc", **BESIDE}

packages = set(FOLDERS)
for package, folder in FOLDERS.items():
    packages |= {f"{package}.{name}" for name in find_packages(folder)}

setup(packages=sorted(packages), package_dir=FOLDERS)
