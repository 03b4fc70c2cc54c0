size: null # null is the network's own default
bootstrap: null # whether each member trains on its own resample; true but for model=anchored
chunk: null # members that train side by side
first_member: 0
