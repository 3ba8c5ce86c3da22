local key = holds_key(ARGV[2])
local active_at, held = since, {}
local fields = redis.call('HGETALL', key)
for i = 1, #fields, 2 do
  local field, value = fields[i], fields[i + 1]
  if field == ACTIVE_AT then
    active_at = math.max(active_at, tonumber(value))
  elseif redis.call('EXISTS', holder_key(field)) == 1 then
    held[#held + 1] = value
  else
    redis.call('HDEL', key, field)
  end
end
return { settled and 1 or 0, math.max(now - active_at, 0), held }
