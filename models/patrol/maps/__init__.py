"""Maps and node weights, from people's own files or generated."""

from ddro_models.patrol.maps.draft import Map
from ddro_models.patrol.maps.loading import load_map
from ddro_models.patrol.maps.weights import read_node_weights

__all__ = ["Map", "load_map", "read_node_weights"]
