"""The dashboard's own components. Their scripts are plain files beside them, with no build step."""
