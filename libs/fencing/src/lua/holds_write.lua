-- Arguments: holder, the number of its writes so far, how long to keep a hash; then session and names, in pairs.
local holder, writes, keep = ARGV[2], tonumber(ARGV[3]), ARGV[4]

-- The holder's lease counts its writes, which exposes a Redis that was emptied or went back in time.
if (tonumber(redis.call('GET', holder_key(holder))) or 0) < writes then return 0 end
redis.call('SET', holder_key(holder), writes + 1, 'PX', period)

for i = 5, #ARGV, 2 do
  local key, names = holds_key(ARGV[i]), ARGV[i + 1]
  if names == '' then redis.call('HDEL', key, holder) else redis.call('HSET', key, holder, names) end
  redis.call('HSET', key, ACTIVE_AT, now)
  redis.call('PEXPIRE', key, keep)
end
return 1
