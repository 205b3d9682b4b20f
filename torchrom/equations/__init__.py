"""An equation as a mass and a list of weighted terms, be it a full or a reduced model. Internal."""
