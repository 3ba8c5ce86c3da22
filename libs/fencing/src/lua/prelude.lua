local period = tonumber(ARGV[1])
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

-- Lives half as long as a lease, so any outage that lets a renewed lease lapse has removed it first.
local SINCE = 'holdfast:since'
local since = tonumber(redis.call('GET', SINCE)) or now
redis.call('SET', SINCE, since, 'PX', math.ceil(period / 2))
local settled = now - since >= period

local function holder_key(holder) return 'holdfast:holder:' .. holder end
-- A hash from each holder to the names of its holds, and from ACTIVE_AT to the time of the last change.
local function holds_key(session) return 'holdfast:holds:' .. session end
local ACTIVE_AT = 'active_at'

