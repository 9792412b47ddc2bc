"""glTF 2.0, as `.glb` or as `.gltf` with its buffers."""
