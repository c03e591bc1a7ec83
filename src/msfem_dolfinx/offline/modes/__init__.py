"""The coarse spaces: modes learnt on patches, agreed between neighbours, and numbered."""
