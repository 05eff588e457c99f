"""Sky geometry and completeness."""
