"""The estimators: each goes from the screened least-squares answer to its own values and sigmas."""
