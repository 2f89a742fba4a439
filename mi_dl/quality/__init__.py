"""From a Record to the leads and beats that are fit for a prediction.

    Record -> copies -> measures -> rules -> findings -> words

The limits were set on PTB, LUDB and folds 1-8 of PTB-XL. record.onnx is a trace of `measures`,
`rules` and what they import, so those keep to the rules of `dsp.arrays`.
"""
