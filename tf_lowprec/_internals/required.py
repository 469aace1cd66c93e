"""Turns a Keras or TensorFlow that the package cannot work with into one error, at import."""

import inspect
import pkgutil

import keras
import tensorflow as tf

_REQUIRED = {
    "keras.src.backend.common.global_state": "get_global_attribute set_global_attribute",
    "keras.src.backend.common.variables": "initialize_all_variables",
    "keras.src.models.model": "Trainer",
    "keras.src.models.functional": "Functional functional_like_constructor",
    "keras.src.saving.saving_lib": "is_memory_sufficient",
    "keras.src.utils.tracking": "TrackedDict TrackedSet",
    "keras:Variable": "_value _path _autocast _serialize_to_tensors _write_object_proto _dtype "
    "_shape _ndim _object_identifier _track_trackable _export_to_saved_model_graph",
    "keras.src.layers.layer:CallContext": "entry_layer",
    "keras.src.ops.node:Node": "_keras_history",
    "keras:Layer": "_trainable_variables _non_trainable_variables _layers _tracker _lock_state "
    "_build_shapes_dict _open_name_scope _seed_generators rematerialized_call _lookup_dependency "
    "_trackable_children _handle_deferred_dependencies",
    "keras:Function": "_inputs_struct _run_through_graph",
    "keras:Model": "_maybe_symbolic_build _resolve_auto_jit_compile _compile_config",
    "keras:Sequential": "_functional",
    "keras.layers:MultiHeadAttention": "_compute_attention _masked_softmax _inverse_sqrt_key_dim "
    "_dot_product_equation _combine_equation _dropout_layer _query_dense _key_dense _value_dense "
    "_output_dense",
    "keras.layers:GroupQueryAttention": "_compute_attention _inverse_sqrt_head_dim",
    "keras.layers:Attention": "_apply_scores",
    "keras.optimizers:Optimizer": "_var_key _get_variable_index _iterations _use_weight_decay "
    "_check_variables_are_known _filter_empty_gradients _accumulated_gradients "
    "_overwrite_variable_with_gradient _overwrite_variables_directly_with_gradients "
    "_model_variables_moving_average _checkpoint_adapter _distribution_strategy _learning_rate "
    "_exclude_from_weight_decay _exclude_from_weight_decay_pattern",
    "keras.optimizers:Adam": "_momentums _velocities _velocity_hats",
    "tensorflow:Graph": "_variable_creator_stack _create_op_internal",
    "tensorflow.train:CheckpointView": "_object_graph_proto",
    "tensorflow.python.distribute.collective_all_reduce_strategy:CollectiveAllReduceExtended": (
        "_num_workers _in_multi_worker_mode"
    ),
    "tensorflow.python.ops.resource_variable_ops:ResourceVariable": "_unique_id",
    "tensorflow.python.distribute.values:DistributedVariable": "_devices _distribute_strategy",
    "tensorflow.lite.python.lite:TFLiteConverterBase": (
        "_experimental_disable_fuse_mul_and_fc _optimize_tflite_model"
    ),
    "tensorflow.python.distribute.distribute_lib": "_push_per_thread_mode _pop_per_thread_mode "
    "_get_default_replica_mode",
    "tensorflow.python.eager.forwardprop_util": "push_forwardprop_state pack_tangents",
    "tensorflow.core.protobuf.saved_model_pb2": "SavedModel",
    "tensorflow.python.eager.record": "record_operation stop_recording could_possibly_record "
    "should_record_backprop record_operation_backprop_only",
    "tensorflow.python.ops.gradients_util": "PossibleTapeGradientTypes "
    "POSSIBLE_GRADIENT_TYPES_HIGHER_ORDER",
    "tensorflow.python.framework.op_callbacks": "add_op_callback remove_op_callback",
    "tensorflow.python.framework.op_def_registry": "get",
    "tensorflow.python.framework.ops": "_gradient_registry",
    "tensorflow.python.framework.ops:_gradient_registry": "_registry",
    "tensorflow:Operation": "_gradient_function",
    "tensorflow.python.framework.func_graph:FuncGraph": "mark_as_unsaveable",
    "tensorflow.python.framework.kernels": "get_registered_kernels_for_op",
    "tensorflow.python.saved_model.save_context": "in_save_context",
    "tensorflow.python.eager.context:Context": "clear_kernel_cache",
    "tensorflow.python.eager.tape": "variable_accessed watch",
    "tensorflow.python.training.saving.saveable_object": "SaveSpec",
    "tensorflow.python.trackable.data_structures": "TrackableDataStructure",
    "tensorflow.python.ops.resource_variable_ops": "ResourceVariable",
    "tensorflow.python.distribute.values": "DistributedVariable",
    "tensorflow.python.distribute.values_util": "get_current_replica_id_as_int",
}


def check_installation() -> None:
    if keras.backend.backend() != "tensorflow":
        raise ImportError(
            f"tf_lowprec needs Keras's TensorFlow backend, and the backend is "
            f"{keras.backend.backend()!r}. Set KERAS_BACKEND=tensorflow."
        )
    pairs = [(owner, name) for owner, names in _REQUIRED.items() for name in names.split()]
    if missing := [f"{o.replace(':', '.')}.{name}" for o, name in pairs if not _has(o, name)]:
        raise ImportError(
            f"tf_lowprec cannot work with Keras {keras.__version__} on TensorFlow "
            f"{tf.__version__}, which lacks {', '.join(missing)}. Install Keras 3.10 to 3.16 and "
            f"TensorFlow 2.19 to 2.22, or a newer tf_lowprec."
        )


def _has(path: str, name: str) -> bool:
    """An attribute of a class's instances counts if one of its methods names it."""
    try:
        owner = pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return False
    members = (member for cls in getattr(owner, "__mro__", ()) for member in vars(cls).values())
    codes = (inspect.unwrap(member).__code__ for member in members if inspect.isfunction(member))
    return hasattr(owner, name) or any(
        name in code.co_names and name != code.co_name for code in codes
    )
