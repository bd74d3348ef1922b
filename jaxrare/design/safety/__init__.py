"""The parts of a safety study: cut sets, importance, uncertainty, PFDavg and PFH."""
