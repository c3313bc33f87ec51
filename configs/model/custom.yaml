# A module of your own: model=custom model._target_=mine.Net +model.width=32
_target_: ???
