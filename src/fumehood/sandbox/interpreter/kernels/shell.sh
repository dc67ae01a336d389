# The bash kernel. `../interpreter.py` describes the protocol; here a request is the token and the code, each ended by NUL.
exec {__requests}<&0 {__out}>&1 {__err}>&2 </dev/null
unset FUMEHOOD_E2B_CONTEXT
shopt -s expand_aliases
trap : INT

while IFS= builtin read -r -d '' -u "$__requests" __token || (($? > 128)); do
    [[ $__token ]] || continue
    IFS= builtin read -r -d '' -u "$__requests" __code
    # Sourced, so that what it declares is global and an interrupt can return from it.
    for _ in once; do # For a stray break or continue.
        builtin source /dev/fd/9 9<<<"trap 'trap : INT; return 130' INT; $__code"
    done
    __status=$?
    trap : INT
    builtin printf '\0fumehood %s {"end": {}}\n' "$__token" >&"$__err"
    builtin printf '\0fumehood %s {"end": {"status": %d}}\n' "$__token" "$__status" >&"$__out"
done
