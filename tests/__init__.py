"""A package, so that workers find these modules before any `tests` that a dependency installs."""
