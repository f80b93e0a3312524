"""Bodies that are coupled by their surface currents, inside their circumscribing spheres."""
