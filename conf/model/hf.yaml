# A Hugging Face model, with the head that the task needs: see docs/models.md.
kind: hf
name: null  # on the hub, or a folder
_target_: null
lora: null  # the rank of the adapters; without it every weight trains
