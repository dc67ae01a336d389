-- Checks a Lua capability with the image's Lua, without running it. See `source_check.py`.
local chunk, reason = loadfile(arg[1])
if not chunk then
  io.stderr:write(reason)
  os.exit(65)
end
