"""The objects that `tf.saved_model.load` makes of a SavedModel."""

from typing import Any


def add_hooks(node: Any, loaded: int, dropped: int) -> None:
    """Has one function called at the end of a load, and one when the loaded `node` is dropped.

    `node` is an object of a `SavedObjectGraph`, and the functions are given by their indices there.
    It becomes a resource with that initializer and that destroyer. A session calls neither.
    """
    node.resource.SetInParent()
    node.children.add(local_name="_initialize", node_id=loaded)
    node.children.add(local_name="_destroy_resource", node_id=dropped)
