"""Build the package from the metadata in settings.ini, with the study notebooks inside it."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import find_packages, setup

parser = ConfigParser(delimiters=["="])
parser.read("settings.ini", encoding="utf-8")
settings = parser["DEFAULT"]

setup(
    version=settings["version"],
    description=settings["description"],
    keywords=settings["keywords"].split(),
    long_description=Path("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    packages=[*find_packages(include=["retail_nbdev*"]), "retail_nbdev.studies"],
    package_dir={"retail_nbdev.studies": "nbs/studies"},
    package_data={"retail_nbdev.studies": ["*.ipynb"]},
    install_requires=settings["requirements"].split(),
    extras_require={
        name: settings[f"{name}_requirements"].split() for name in ("cluster", "pretrained", "dev")
    },
    entry_points={"console_scripts": settings["console_scripts"].split()},
)
