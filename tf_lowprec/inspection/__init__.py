"""Questions about any Keras layer, float or converted. Nothing here changes one."""
