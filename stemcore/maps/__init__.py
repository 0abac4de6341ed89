"""From a measurement to maps, means, profiles and domains, each with its uncertainty."""
