"""Print the base install's requirements, torch aside, each pinned to its lowest version."""

from configparser import ConfigParser

settings = ConfigParser()
settings.read("setup.cfg")
for requirement in settings["options"]["install_requires"].split():
    if not requirement.startswith("torch"):
        print(requirement.replace(">=", "=="))
