local token, taken = ARGV[2], {}
for i, key in ipairs(KEYS) do
  local ours = (redis.call('GET', key) or token) == token
  if ours then redis.call('SET', key, token, 'PX', period) end
  taken[i] = ours and 1 or 0
end
return taken
