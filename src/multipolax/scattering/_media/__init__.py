"""Where the waves travel: in a homogeneous host, or above layers."""
